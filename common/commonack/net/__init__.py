"""The sockets and the asyncio plumbing that the station's daemon and the agent share."""
