"""Stubs generated from proto/yolmt/v1 by `scripts/python.sh generate`."""
