"""All inputs of one run, opened together on the fine grid."""
