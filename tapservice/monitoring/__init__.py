"""Writes the logs and collects the metrics that an operator watches."""
