"""Each kind of control is one class here, behind the protocol in `problem/control.py`."""
