"""From particle snapshots to a published database of haloes, trees and particles."""
