"""What instruments write beside their images."""
