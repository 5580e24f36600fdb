"""Take a file of quotes through the stages: load, infer, apply and audit."""
