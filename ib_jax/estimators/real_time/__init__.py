"""The likelihood in real time, for auctions that come at any moment and in bursts."""
