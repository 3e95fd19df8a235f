import logging

from tapservice.monitoring import logs


def test_users_text_in_a_traceback_neither_begins_a_line_nor_steers_a_terminal():
    error = ValueError("x\n2030-01-01 INFO forged\r\x1b[2J\u2028")
    record = logging.makeLogRecord({"msg": "failed", "exc_info": (ValueError, error, None)})

    first, *others = logs.formatter().format(record).splitlines()

    assert first.endswith("failed")
    assert others == ["  ValueError: x", r"  2030-01-01 INFO forged\r\x1b[2J\u2028"]
