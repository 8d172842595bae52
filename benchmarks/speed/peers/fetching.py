"""The product's fetcher, which receives, checks and splits batches, with no decoding after it."""

import json
import math
import sys
import time
from contextlib import closing
from pathlib import Path

from cuped_stream.config.kafka import Kafka
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.fetching.fetcher import Fetcher
from cuped_stream.service.kafka.partitions import TopicPartition

for request in map(json.loads, Path(sys.argv[1]).open()):  # noqa: SIM115
    clients = Clients(Kafka(bootstrap_servers=request["address"]))
    partitions = [TopicPartition(request["topic"], index) for index in range(request["partitions"])]
    marks = []
    messages = 0
    deadline = math.inf
    with closing(Fetcher(clients.consumer, whole_batches=True)) as fetcher:
        fetcher.follow(dict.fromkeys(partitions, 0))
        while messages < request["messages"] and time.monotonic() <= deadline:
            messages += sum(len(fetched.offsets) for _, fetched in fetcher.poll(0.5))
            if messages:
                now = time.monotonic()
                marks.append((now, messages))
                deadline = min(deadline, now + request["seconds"])
    print(json.dumps({"messages": messages, "marks": marks}), flush=True)
