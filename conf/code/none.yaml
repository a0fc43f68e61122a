# No channel code.
