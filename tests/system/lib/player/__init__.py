"""Plays resolver scenarios in the .rpl format against odoh-target. See docs/scenarios.md.

`parse` reads a file into the types of `model`. `play` then starts the `name_servers` and the
`target`, moves the `clock`, and has `compare` judge each answer.
"""
