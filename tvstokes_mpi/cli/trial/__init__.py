"""`tvstokes try`: one region of an image at several strengths, from that region and a bounded sample."""
