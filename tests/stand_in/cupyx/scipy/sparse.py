from scipy.sparse import csr_array

csr_matrix = csr_array
