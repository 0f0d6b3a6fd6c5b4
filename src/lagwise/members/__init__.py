"""The kinds of member that an ensemble can have, each a `Method` of `base.py`."""
