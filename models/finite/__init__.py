"""Finite MDPs: their storage, planning, exact evaluation and sampling."""
