"""What every command is made of: its frame, the options that several share, and its messages."""
