"""Turns particle snapshots into published tables of haloes, trees and particles."""
