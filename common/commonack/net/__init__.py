"""The sockets and the asyncio plumbing that the station, the agent and the relays share."""
