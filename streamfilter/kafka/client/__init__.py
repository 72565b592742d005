"""Reading and writing record batches; all that knows aiokafka's insides."""
