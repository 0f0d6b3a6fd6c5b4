"""Direct, recursive and DirRec: heads that train, and the pipelines that they leave."""
