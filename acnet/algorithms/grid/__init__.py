"""A radial grid as arrays: its skeleton, its chains and its power flow. The radial searches share them."""
