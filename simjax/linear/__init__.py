"""The batched linear program, and the one door to HiGHS."""
