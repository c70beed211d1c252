"""What a run will look like before it starts: its layout, its memory and its time."""
