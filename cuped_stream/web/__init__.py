"""The HTTP server: the page, Prometheus metrics, the records and the probes. It only reads."""
