"""A Protobuf schema in two files, and the classes that protoc generates for a producer."""

import importlib
import site
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

UNITS = 'syntax = "proto3"; package common; enum Unit { WATT = 0; KILOWATT = 1; }'
METER = """syntax = "proto3";
package grid;
import "common/units.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/money.proto";
message Meter {
  message Phase { sint64 number = 1; }
  string id = 1;
  double kw = 2;
  common.Unit unit = 3;
  google.protobuf.Timestamp at = 4;
  google.protobuf.DoubleValue volts = 5;
  optional double amps = 6;
  repeated Phase phases = 7;
  map<string, int32> tags = 8;
  google.type.Money price = 9;
}
message Site {
  message Roof { double area = 1; }
  message Cellar { double depth = 1; }
}
"""


@cache
def generated():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "common").mkdir()
        Path(folder, "common/units.proto").write_text(UNITS)
        Path(folder, "meter.proto").write_text(METER)
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-I{site.getsitepackages()[0]}"]
        subprocess.run(
            [*protoc, "--python_out=.", "meter.proto", "common/units.proto"], cwd=folder, check=True
        )
        with patch.object(sys, "path", [folder, *sys.path]):
            return importlib.import_module("meter_pb2")
