"""What release 0.1.0 offered and wrote, recorded by that release. None of it is made again."""
