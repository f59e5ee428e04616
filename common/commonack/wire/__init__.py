"""The datagrams of docs/protocol.md. Each module pairs a writer with its reader."""
