from sor_hub.model.session_events import STRANGERS, Cause, Happening, SessionEvent
from sor_hub.runtime.peers.histories import MAX_EVENTS, MAX_STRANGERS, Histories


def failure(at_us, cause=Cause.PASSWORD, **more):
    return SessionEvent(at_us, Happening.FAILED, "refused", cause, **more)


def test_a_flood_is_counted_in_one_event_and_is_stored_twice_a_second():
    histories, stored = Histories(1, []), []
    histories.note("ME1", SessionEvent(1, Happening.LOGGED_OUT))
    for ms in range(1, 2001):
        histories.note("ME1", failure(ms * 1000, Cause.PASSWORD if ms % 2 else Cause.ADDRESS))
        stored += histories.seal(ms * 1000)
    assert len(stored) == 4
    assert [(each.cause, each.count, each.first_us) for each in stored[-1].events] == [
        ("address", 1000, 2000),
        ("password", 1000, 1000),
        ("other", 1, None),
    ]
    assert stored[-1].changed_us == 1


def test_a_change_of_state_is_stored_at_once_and_old_events_give_way():
    histories = Histories(1, [])
    for at_us in range(1, 100):
        histories.note("ME1", SessionEvent(at_us, Happening.LOGGED_ON))
        (history,) = histories.seal(at_us)
    assert (len(history.events), history.changed_us) == (MAX_EVENTS, 99)


def test_one_address_cannot_push_another_off_the_list_of_strangers():
    histories = Histories(1, [])
    histories.note(STRANGERS, failure(1, Cause.UNKNOWN_COMP_ID, comp_id="ME9", address="a"))
    for n in range(500):
        histories.note(STRANGERS, failure(2, Cause.UNKNOWN_COMP_ID, comp_id=str(n), address="b"))
    (history,) = histories.seal(3)
    names = [each.comp_id for each in history.events]
    assert (len(names), names[0], names[-1]) == (MAX_STRANGERS, "499", "ME9")
