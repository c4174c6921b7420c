"""What steps give, as frozen objects that name nobody. Their fields are the keys of XCom, JSON and manifests."""
