"""`streamfilter ui`: a read-only page of an application's results, or of a file's."""
