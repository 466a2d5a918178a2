"""This module implements `wrom serve`, which answers UM-Bridge clients over HTTP."""

import signal
import sys
import warnings
from argparse import Namespace
from contextlib import suppress

from wrom.online.file import read_model
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.serving.protocol import UMBridgeModel
from wrom_hpc.serving.server import Server


def execute(arguments: Namespace) -> Outcome:
    model = read_model(arguments.model)
    choice = {"modes": arguments.modes, "spaces": arguments.spaces, "method": arguments.method}
    service = UMBridgeModel(model, arguments.name, arguments.output or model.quantities, choice)
    if remark := model.accuracy.remark():
        warnings.warn(remark, stacklevel=1)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Server(service, arguments.host, arguments.port) as server, suppress(KeyboardInterrupt):
        mapping = f"[{', '.join(model.parameters)}] -> [{', '.join(service.keys)}]"
        print(f"{server.url} serves {service.name!r}: {mapping}", file=sys.stderr, flush=True)
        server.serve_forever()
    return Outcome({}, "")
