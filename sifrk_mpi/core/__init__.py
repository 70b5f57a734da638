"""What every layer needs: errors, arrays and boxes, text, and ranks that fail together."""
