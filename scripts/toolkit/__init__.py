"""What the scripts share. Each folder of scripts has a link to it."""
