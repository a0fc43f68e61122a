"""What each release offered and wrote, recorded by that release. None of it is made again."""
