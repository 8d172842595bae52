"""The loop that a team writes first: kafka-python, pydantic and Welford's update, message by message."""

from common import Pass, serve
from kafka import KafkaConsumer
from pydantic import BaseModel, ValidationError


class Row(BaseModel):
    experiment: str
    user_id: str
    arm: str
    revenue: float
    orders: float
    pre_revenue: float
    pre_orders: float


def read(current: Pass) -> None:
    consumer = KafkaConsumer(
        current.request["topic"],
        bootstrap_servers=current.request["address"],
        group_id=current.request["group"],
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        max_poll_records=2000,
    )
    while not current.over:
        for messages in consumer.poll(timeout_ms=1000).values():
            for message in messages:
                current.count_message()
                try:
                    row = Row.model_validate_json(message.value)
                except ValidationError:
                    continue
                moments = current.state[message.partition, row.experiment, row.arm]
                moments.add(row.revenue, row.orders, row.pre_revenue, row.pre_orders)
    consumer.close()


if __name__ == "__main__":
    serve(read)
