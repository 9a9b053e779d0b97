"""The commit log, and the tables that follow it.

Messages wait for one commit, which inserts one row into `commit_log`. That row holds the batch's
changed records. A moment later many such rows are moved into the tables together, and deleted, in
one transaction. So each record is in the log or in its table, and anyone can finish the move.

`entry` encodes a batch and `writer` commits it. `steps` has the SQL for each table, `follow` runs
it, and `salvage` deals with the rows that a table refuses.
"""
