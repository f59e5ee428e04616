"""How an agent or a bridge finds its station, and exchanges datagrams with it."""
