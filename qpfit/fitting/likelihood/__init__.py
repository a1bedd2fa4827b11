"""The kinds of measurement. Each has one file, and meets the contract in `contract.py`."""
