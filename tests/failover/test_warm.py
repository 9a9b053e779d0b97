"""What a warm instance knows of the day's orders."""

import asyncio

from sqlalchemy import update

from sor_hub.core.effects import Effects
from sor_hub.model.batch import Batch
from sor_hub.runtime.warm import Warm
from sor_hub.settings import Settings
from sor_hub.store.lease import try_acquire
from sor_hub.store.log.entry import Entry
from sor_hub.store.log.follow import catch_up
from sor_hub.store.log.writer import Writer, connect_writer
from sor_hub.store.tables.instances import leases
from tests.support.core_harness import DAY, START_US, Hub, order


def test_one_that_will_replace_two_pairs_knows_the_orders_of_both(database_url, engine):
    hub = Hub()
    warm = Warm(Settings(partitions=(1, 2)), database_url, engine, lambda: hub.core.state.config)

    def store(writer, attempt_id):
        attempt = hub.send(order())
        attempt.id, attempt.pair = attempt_id, writer.lease.pair
        batch = Batch(DAY, Effects(orders=[attempt]), b"", b"", False, (0, 0))
        asyncio.run(writer.commit(Entry(batch, [], [], START_US)))
        return attempt.order.session, attempt.order.reference

    with connect_writer(database_url) as first, connect_writer(database_url) as second:
        asyncio.run(warm.catch_up(DAY))
        one = Writer(database_url, first, try_acquire(first, (1,), "one"))
        two = Writer(database_url, second, try_acquire(second, (2,), "two"))
        # Each pair has its own block of ids, so a later order may have a lower one.
        references = [store(two, 50_000)]
        catch_up(engine)
        asyncio.run(warm.catch_up(DAY))
        references += [store(one, 1), store(two, 50_001)]
    with engine.begin() as connection:
        connection.execute(update(leases).values(pair=1))  # as winning them does
    asyncio.run(warm.catch_up(DAY))  # The last two orders are still in the log.
    catch_up(engine)
    asyncio.run(warm.catch_up(DAY))
    seen = warm.hand_over()
    assert [each in seen for each in references] == [True] * 3
