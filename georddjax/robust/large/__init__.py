"""What only more than 512 places need: cells and tiles, nearest neighbours, and a smaller grid."""
