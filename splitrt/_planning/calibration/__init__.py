"""Learning from finished rounds how far the profiles are off. Start at `learner`.

`evidence` and `links` turn a round's spans into ratios of measured to profiled: for each device's speed, layers, codec
and jitter, for each link and medium, for the encoded sizes, and for the time that no span explains. A `trend` forecasts
each ratio, so that one slow round hardly moves it and two in a row do. Nothing is learned from a round that lost a
client or took several waves, and a resumed run starts again from the profiles.
"""
