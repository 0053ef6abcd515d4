"""Threads, MPI ranks, and how a job of many processes starts and ends."""
