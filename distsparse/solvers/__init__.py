"""The algorithms. They see the network only as "sum this" and "swap with my neighbours".

learner.py has the interfaces, and factory.py picks a learner. Most solvers share the one in pooled.py, which drives
the compiled engine (engine.py, instant.py, blocks.py). A solver is then only the rule that proposes the next estimate:

- parallel.py is the default. On correlated columns it is helped by curvature.py, spans.py and joint_response.py.
- coordinate.py, ist.py, douglas_rachford.py and newton.py need all moments in one place.

The packages ``dista`` and ``tuned`` have learners of their own, and ``offline`` fits rows that no longer change.
"""
