"""Quix Streams at its quickest: no `group_by`, and state in a dict, which a crash loses."""

from common import Pass, serve
from quixstreams import Application, message_context


def read(current: Pass) -> None:
    app = Application(
        broker_address=current.request["address"],
        consumer_group=current.request["group"],
        auto_offset_reset="earliest",
        loglevel="WARNING",
    )

    def fold(row: dict) -> None:
        moments = current.state[message_context().partition, row["experiment"], row["arm"]]
        moments.add(row["revenue"], row["orders"], row["pre_revenue"], row["pre_orders"])
        current.count_message()
        if current.over:
            app.stop()

    app.dataframe(app.topic(current.request["topic"], value_deserializer="json")).update(fold)
    app.run()


if __name__ == "__main__":
    serve(read)
