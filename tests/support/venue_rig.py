"""A FIX venue's session over real sockets, with a stand-in for the core."""

from sor_hub.model.config import Venue as VenueSettings
from sor_hub.model.events import VenueReported, VenueUp
from sor_hub.model.wire import SequenceNumbers
from sor_hub.venues.running import RunningVenue, VenueContext
from tests.support.fix_peer import Venue, silent
from tests.support.link_host import Host


class Rig:
    def __init__(self, plugin_path):
        self.host, self.plugin_path = Host(), str(plugin_path)
        self.venue = self.running = None

    def start(self, server_tls=None, plugin="generic_fix", settings=(), **options):
        host = self.host
        self.venue = Venue("ALPHA", behaviour=silent, tls=server_tls)
        self.venue.answers_cancels = self.venue.answers_queries = False
        self.venue.answers_allocations = False
        options = {"host": "127.0.0.1", "port": self.venue.port, "reconnect_s": 0.02, **options}
        context = VenueContext(
            "SOR", 3, self.plugin_path, host, SequenceNumbers, host.events.append, dict, 1
        )
        settings = VenueSettings(plugin=plugin, options=options, **dict(settings))
        self.running = RunningVenue("ALPHA", settings, context)

        def start():
            self.running.start()
            host.links += filter(None, [self.running.link])

        host.call(start)
        return self.venue

    def send(self, request):
        """The message that the venue received."""
        self.host.wait_for(VenueUp)
        before = len(self.venue.messages)
        assert self.host.call(self.running.send, request)
        return self.venue.wait_for(count=before + 1)

    def reports(self):
        self.venue.ping()
        return [event.report for event in self.host.found(VenueReported)]
