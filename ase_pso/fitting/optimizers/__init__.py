"""Particle swarms, the genetic algorithm and the local polish."""
