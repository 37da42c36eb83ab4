"""A stand-in for PX4 and ArduCopter: it speaks MAVLink, and flies JSBSim's quadrotor.

It shares no constant with `airlane fly`, so that a wrong one there shows in a test.
"""
