"""What the pages, the API and the commands read. Nothing here knows about HTTP."""
