"""The experiment of Sopasakis, Freris and Patrinos, on recursive compressed sensing."""
