"""The checked problem and its options, as plain data. Every other folder may import this one."""
