"""From a registered Protobuf schema, as text or as a descriptor in base64, to its descriptors."""

import base64
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import grpc_tools
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError
from google.type import date_pb2

from streamfilter.sources.formats.errors import RegistryDown, Unreadable
from streamfilter.sources.formats.registry import Schema

ROOT = "streamfilter-record.proto"
_SECONDS = 30
_SAFE_NAME = re.compile(r"(?:\w[\w.+@ -]{0,200}/){0,20}\w[\w.+@ -]{0,200}", re.ASCII)
# Confluent's tools write a map as its entries' message, which protoc takes only without this option.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
# Confluent's producers import these without registering them.
_BUILT_IN = {
    "confluent/meta.proto": """syntax = "proto3"; package confluent;
        import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }""",
    "confluent/type/decimal.proto": """syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
}
_BUILT_IN["confluent/types/decimal.proto"] = _BUILT_IN["confluent/type/decimal.proto"]


def serialized(text: str) -> FileDescriptorProto | None:
    """The descriptor, if the schema is one."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text.strip(), validate=True))
    except (ValueError, DecodeError):
        return None


def compile_schema(schema: Schema) -> list[FileDescriptorProto]:
    """Each file after those that it imports, and so the schema's own last."""
    given = FileDescriptorSet()
    with tempfile.TemporaryDirectory(prefix="streamfilter-protoc-") as folder:
        for name, text in (_BUILT_IN | schema.references | {ROOT: schema.text}).items():
            if descriptor := serialized(text):
                descriptor.name = name
                given.file.append(descriptor)
            else:
                _write(Path(folder, "text"), name, _MAP_ENTRY.sub("", text))
        Path(folder, "given").write_bytes(given.SerializeToString())
        _run_protoc(folder)
        return list(FileDescriptorSet.FromString(Path(folder, "compiled").read_bytes()).file)


def _write(folder: Path, name: str, text: str) -> None:
    if not _SAFE_NAME.fullmatch(name):
        raise Unreadable(f"its schema imports {name!r:.100}, which is no plain relative path")
    try:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8", errors="replace")
    except (FileExistsError, IsADirectoryError, NotADirectoryError):
        raise Unreadable(f"its schema imports {name!r:.100} as both a file and a folder") from None


def _run_protoc(folder: str) -> None:
    """In a process of its own, since protoc writes its errors to stderr and may abort."""
    command = [
        *(sys.executable, "-P", "-m", "grpc_tools.protoc", "-Itext"),
        f"-I{Path(grpc_tools.__file__).with_name('_proto')}",
        f"-Igoogle/type={Path(date_pb2.__file__).parent}",
        *("--descriptor_set_in=given", "--include_imports", "--descriptor_set_out=compiled", ROOT),
    ]
    try:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise RegistryDown(f"protoc did not compile a schema within {_SECONDS} s") from None
    errors = " ".join(done.stderr.decode(errors="replace").split())
    # A killed or broken protoc says nothing about the record.
    if done.returncode < 0 or "Traceback" in errors:
        raise RegistryDown(f"protoc failed with status {done.returncode}: {errors[-200:]}")
    if done.returncode:
        raise Unreadable(f"its schema is not valid Protobuf: {errors[:300]}")
