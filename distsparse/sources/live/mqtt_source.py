"""A topic on an MQTT broker as a sensor's source. ``RemoteSource`` in sources/schemes.py describes the members."""

from distsparse.network.mqtt import Topic
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import Journal


class MqttSource:
    pipe_command = "mosquitto_sub"
    keeps_rows = True

    def __init__(self, url: str) -> None:
        self._topic = Topic.parse(url)
        self.uses_tls = self._topic.uses_tls

    @property
    def path(self) -> str:
        """Return the topic without its wildcards."""
        return "/".join(level for level in self._topic.name.split("/") if level not in "+#") or "mqtt"

    def feed(
        self, journal: Journal, notices: Notices, authority: str | None, patience: float, has_stamps: bool
    ) -> Feed:
        from distsparse.sources.live.mqtt_feed import MqttFeed  # Every command imports this file, and few need that.

        return MqttFeed(self._topic.url, authority, patience, journal, notices, has_stamps)
