"""The experiments of Yang, Pesavento, Zhang and Palomar, on the online parallel lasso."""
