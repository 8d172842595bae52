"""Measurements that are run by hand: `make bench`, `make paper` and `make soak`."""
