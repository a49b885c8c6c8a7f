"""Robust design of intelligent reflecting surfaces."""
