"""Configures the Celery application, whose one task runs the next job."""

import os

from celery import Celery

from tapservice.config import get_config
from tapservice.embedded.servers import redis_address

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "tapservice.settings")
os.environ.setdefault("CELERY_SKIP_CHECKS", "1")

app = Celery("cosmotap", include=["tapservice.jobs.worker"])
app.conf.update(
    broker_url=redis_address(get_config()),
    broker_connection_max_retries=None,
    broker_connection_retry_on_startup=True,
    broker_transport_options={"socket_connect_timeout": 2, "socket_timeout": 5},
    task_default_queue="cosmotap",
    task_ignore_result=True,
    task_publish_retry_policy={"max_retries": 1, "interval_start": 0},
    # With a prefetch limit, a thread pool takes its next message only when the event loop next wakes, a second or
    # two later. Messages carry no work, so one worker may as well take them all.
    worker_prefetch_multiplier=0,
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
)
