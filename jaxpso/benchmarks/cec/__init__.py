"""The suites of the CEC 2017 and CEC 2022 competitions on bound-constrained optimization.

They are defined by Awad, Ali, Liang, Qu and Suganthan (2016), and by Kumar, Price, Mohamed, Hadi
and Suganthan (2021). Published results come from the organisers' C code, so where that departs from
those reports, the values here follow the code.
"""
