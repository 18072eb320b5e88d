"""Arrow IPC streams that can be read up to their last whole batch, however the writer ended."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
from pyarrow import ipc


class StreamWriter:
    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self._file = pa.OSFile(str(path), "wb")
        options = ipc.IpcWriteOptions(compression=pa.Codec("zstd", 1), use_threads=False)
        self._writer = ipc.new_stream(self._file, schema, options=options)
        self._schema = schema

    def write(self, columns: Sequence[object]) -> None:
        self._writer.write_batch(pa.record_batch(list(columns), schema=self._schema))

    def close(self) -> None:
        with suppress(OSError):  # on a full disk: the batches before the end marker still read
            self._writer.close()
        self._file.close()


def read_batches(path: Path, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    """Yield the batches of a stream, decompressing only the columns asked for.

    It raises where the stream is torn, after the whole batches before that.
    """
    with pa.memory_map(str(path)) as file:
        schema = ipc.open_stream(file).schema
        file.seek(0)
        fields = None if columns is None else [schema.get_field_index(name) for name in columns]
        yield from ipc.open_stream(file, options=ipc.IpcReadOptions(included_fields=fields))


class BatchIndex:
    """Random access to the batches of a stream."""

    def __init__(self, path: Path) -> None:
        self._messages: list[ipc.Message] = []
        with suppress(pa.ArrowInvalid, OSError):
            self._messages.extend(ipc.MessageReader.open_stream(pa.memory_map(str(path))))

    def read(self, index: int) -> pa.RecordBatch:
        return ipc.read_record_batch(self._messages[index + 1], ipc.read_schema(self._messages[0]))
