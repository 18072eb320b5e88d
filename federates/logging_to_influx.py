from contextlib import contextmanager

InfluxLog = int


@contextmanager
def influx_log(spec, folder, tell):
    yield None
