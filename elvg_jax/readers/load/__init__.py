"""Turn a file or a frame into sheets of cells. Nothing here knows what they mean."""
