"""The messages of engines, applications and drop copies, read and written."""
